"""One region's work, a batch at a time: decode, decide, record, publish, acknowledge."""
