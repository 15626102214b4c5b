"""Every figure. Import these modules late: Matplotlib is slow to import."""
