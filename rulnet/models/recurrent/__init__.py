"""Networks that forecast by feeding back their own output: arnn, rnn and rnf."""
