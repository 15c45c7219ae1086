"""Columns of times: how they are written, and which clock they are on."""
