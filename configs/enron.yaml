# tgbl-enron: the paper gives neither hyper-parameters nor hops, so the defaults hold.
