"""The generative model of the paper, inferred for one group with no training.

The evidence bound has three terms: `decoder` reconstructs each scan from a categorical common anatomy, `structure` is
the intrinsic distance between the scans' own structural maps, and the Gaussian prior is `iterative.prior`.
`levels` weighs them, `trials` asks whether the group deforms at all, and `fit` raises the bound.
"""
