"""Choose between scikit-learn RBMs by their true log-likelihood. Needs the sklearn extra."""

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neural_network import BernoulliRBM

import bmnet

train, test = train_test_split((load_digits().data > 7).astype(float), random_state=0)

print(f"{'hidden':>6} {'pseudo-likelihood':>18} {'log-likelihood':>15} {'error':>8}")
for n_hidden in (4, 8, 16):
    rbm = BernoulliRBM(n_hidden, learning_rate=0.05, n_iter=20, random_state=0).fit(train)
    estimate = bmnet.convert(rbm).estimate_log_likelihood(test)
    print(
        f"{n_hidden:6d} {rbm.score_samples(test).mean():18.3f} "
        f"{estimate.value:15.3f} {estimate.error:8.1g}"
        + ("" if estimate.reliable else "  unreliable")
    )
