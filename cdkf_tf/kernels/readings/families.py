"""The kinds of reading, by the names that equations use."""

from cdkf_tf.kernels.readings.angle import ANGLE
from cdkf_tf.kernels.readings.binomial import BINOMIAL
from cdkf_tf.kernels.readings.lognormal import LOGNORMAL
from cdkf_tf.kernels.readings.negative_binomial import NEGATIVE_BINOMIAL
from cdkf_tf.kernels.readings.normal import NORMAL
from cdkf_tf.kernels.readings.poisson import POISSON
from cdkf_tf.kernels.readings.student_t import STUDENT_T

FAMILIES = {
    one.name: one
    for one in (NORMAL, LOGNORMAL, STUDENT_T, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, ANGLE)
}
