"""The commands as library calls: data in, one result out."""
