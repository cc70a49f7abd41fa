"""Whole-band slots from prepared beams.

Beams change over seconds, so they are designed slowly (`design`) and kept as a pool of sets (`pool`). A slot
only takes the acknowledgements (`harq`), finds who needs what (`needs`), shares the band among some sets
(`allocation`) and writes the grants (`grants`). Those four are kernels on the `tables` of a `SlotState`.
"""
