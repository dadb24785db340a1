"""The parts of the GPResample module. Scripts import from `GPResample` instead."""
