"""`Control`: the term, its policy network, its Hamiltonian, and what the pilot measures for it."""
