# One deep belief network over all classes: quicker with many classes, and never "unknown".
ensemble: softmax
hidden: [158, 64, 20]
