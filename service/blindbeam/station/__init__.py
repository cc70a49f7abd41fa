"""The use cases of the base station: sound, precode, plan slots, refresh beams. No HTTP here."""
