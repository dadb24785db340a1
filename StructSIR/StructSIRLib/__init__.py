"""The parts of the StructSIR module. Scripts import from `StructSIR` instead."""
