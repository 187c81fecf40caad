"""Other people's topics: records in their own shapes and encodings, and decisions as Avro."""
