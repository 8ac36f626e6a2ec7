"""From the tables and the free VMIs to cutoffs, and from cutoffs to an offer and its price."""
