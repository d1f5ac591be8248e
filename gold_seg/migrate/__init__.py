"""Brings what an earlier release stored up to today's form, as it is read. Nothing else knows of an older form."""
