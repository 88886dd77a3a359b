"""How is it said? The report, the page, the model card, the plot, attack bounds and advice."""
