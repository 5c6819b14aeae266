"""The verbs, and the stages that they share."""
