"""The verbs: each takes the user's files through the stages that it needs."""
