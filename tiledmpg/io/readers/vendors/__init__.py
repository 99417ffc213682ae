"""The formats of microscopes' makers, and MRC."""
