"""The optimizer: the paper's steps, the line search, the restricted solve and exchanges."""
