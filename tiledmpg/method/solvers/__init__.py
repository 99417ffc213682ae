"""The TV-IC model, and the BCA and BCA_f solvers of Zhang, Duan, Lu, Ng and Chang."""
