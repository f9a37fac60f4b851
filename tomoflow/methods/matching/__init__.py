"""Deforming a known image until it matches another image or a scan."""
