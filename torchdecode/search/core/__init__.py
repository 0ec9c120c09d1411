"""What the searches share: engines' interface, feeding them scores, and the way back from word ends to results."""
