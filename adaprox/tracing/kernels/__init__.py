"""What each kernel of a traced loss is multiplied with, and the loss run one kernel at a time."""
