"""Dated tables of counts: cases, admissions, beds or deaths."""
