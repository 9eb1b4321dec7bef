"""The second head of `tncn-plus`, which says who among all nodes is a source's next destination."""
