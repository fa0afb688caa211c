"""Per-record parameters on short records, which Neyman and Scott (1948) call incidental."""
