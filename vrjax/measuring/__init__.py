"""Everything that is found from events, histograms and maps with no model."""
