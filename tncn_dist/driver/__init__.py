"""From flags to running workers: the plan, the paths, the launch and Ray."""
