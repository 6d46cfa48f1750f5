"""What is to be solved: the call, its checks, the penalty, and the certificate of an answer."""
