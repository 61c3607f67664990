"""Algorithms 1 and 2 of Wei & Murray (2017), line by line, on ordinary floats."""


def forward_coupled(weights, uniforms, survival):
    """`weights[i]` is w^(i), and `uniforms[i]` is r^(i)."""
    total, w, w_tilde = 1 / weights[0], weights[0], weights[0]
    for i in range(1, len(weights)):
        a = min(1, weights[i] / w)
        a_tilde = min(1, weights[i] / w_tilde)
        if uniforms[i - 1] < a:
            w = weights[i]
        if uniforms[i - 1] < a_tilde and i > 1:
            w_tilde = weights[i]
        total += (1 / w - 1 / w_tilde) / survival(i)
    return total


def backward_coupled(w, survival):
    """`w[i]` is w^(i), so the estimator starts from the last. Returns S and every Y."""
    n = len(w) - 1
    total, y = 1 / w[n], [1 / w[n]]
    k = 0
    for i in range(1, n + 1):
        if w[n - (i - 1)] > w[n - k]:
            k = i - 1
        if w[n - i] < w[n - k]:
            y.append(y[k])
        else:
            y_i, gamma = 0, 1
            for j in range(i):
                y_i += w[n - i + j + 1] / w[n - i] * gamma * y[i - j - 1]
                gamma *= 1 - w[n - i + j + 1] / w[n - i]
            y.append(y_i + gamma / w[n - i])
        total += (y[i] - y[i - 1]) / survival(i)
    return total, y


def increasing_averages(weights, survival):
    y = [(i + 1) / sum(weights[: i + 1]) for i in range(len(weights))]
    return y[0] + sum((y[i] - y[i - 1]) / survival(i) for i in range(1, len(y)))
