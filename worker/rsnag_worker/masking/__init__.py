"""A site's side of secure aggregation: its keys, and the masks that hide its replies.

Each pair of sites derives one stream of random numbers, which one adds and the other subtracts, so
that only the sum over all sites can be read. The idea is from Bonawitz et al., *Practical Secure
Aggregation for Privacy-Preserving Machine Learning* (CCS 2017). Every round here waits for every
site, so their secret sharing, which lets a sum go on without a site, is not needed.
"""
