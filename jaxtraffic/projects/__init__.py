"""Which projects to build within a budget: discrete network design, by branch and bound."""
