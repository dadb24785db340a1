"""What every method starts from: prepared scans, similarities, the affine start and deformable optimisation."""

from bayesreg.align.affine import align_affine

__all__ = ["align_affine"]
