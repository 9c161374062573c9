"""Many scenarios: batches, devices, Dask, and a record to resume from."""
