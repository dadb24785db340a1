import torch

from bayesreg.align.contrast import like_contrasts


def test_contrasts_that_share_only_their_dark_fluid_are_unlike():
    generator = torch.Generator().manual_seed(0)
    tissue = (torch.randint(5, (20, 20, 20), generator=generator) + 1) // 2
    t1, other_t1, flair = (
        torch.tensor(levels)[tissue] + 0.02 * torch.randn(tissue.shape, generator=generator)
        for levels in ((0.1, 0.7, 0.9), (0.2, 0.6, 0.9), (0.1, 0.8, 0.7))
    )
    inside = torch.ones_like(tissue, dtype=torch.bool)
    assert like_contrasts(t1, other_t1, inside)
    assert not like_contrasts(t1, flair, inside)
