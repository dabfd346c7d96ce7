"""`rsnag bench peers`: torch.distributed and Spark MLlib beside rsnag, on the same shards."""
