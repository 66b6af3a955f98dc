"""One record for each value type: how it is named, saved, loaded, logged and digested."""
