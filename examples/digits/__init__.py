"""USPS to MNIST by minibatch transport: `tasks` makes the data, `training` one run, `study` all of them."""
