"""Tables, histograms, maps and peaks as objects."""
