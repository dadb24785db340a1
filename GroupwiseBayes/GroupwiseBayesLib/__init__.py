"""The parts of the GroupwiseBayes module. Scripts import from `GroupwiseBayes` instead."""
