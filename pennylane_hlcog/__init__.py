"""A PennyLane device for qubits and bosonic modes with no Fock cutoff: `hlcog.hybrid`."""

from importlib.metadata import version

from .device.hybrid import HybridDevice
from .lcog.errors import PostselectionError, PrecisionError, PrecisionWarning, TermLimitError
from .measurements import effective_squeezing, postselection_probability, wigner
from .ops.branched import ControlledGaussian, ControlledGaussianChannel
from .ops.channels import (
    AmplifierChannel,
    CavityReflection,
    ControlledLossChannel,
    GaussianChannel,
    LossChannel,
    ThermalLossChannel,
)
from .ops.controlled import (
    ConditionalDisplacement,
    ControlledBeamsplitter,
    ControlledDisplacement,
    ControlledRotation,
    ControlledSqueezing,
    EchoedConditionalDisplacement,
)
from .ops.gates import (
    Beamsplitter,
    ControlledAddition,
    ControlledPhase,
    Displacement,
    GaussianUnitary,
    InterferometerUnitary,
    QuadraticPhase,
    Rotation,
    Squeezing,
    TwoModeSqueezing,
)
from .ops.observables import (
    FockStateProjector,
    NumberOperator,
    Parity,
    PolyXP,
    QuadOperator,
    QuadP,
    QuadX,
    TensorN,
)
from .ops.states import (
    CoherentState,
    Discard,
    DisplacedSqueezedState,
    GaussianState,
    SqueezedState,
    ThermalState,
)
from .state import HybridState

__version__ = version("pennylane-hlcog")

__all__ = [
    "AmplifierChannel",
    "Beamsplitter",
    "CavityReflection",
    "CoherentState",
    "ConditionalDisplacement",
    "ControlledAddition",
    "ControlledBeamsplitter",
    "ControlledDisplacement",
    "ControlledGaussian",
    "ControlledGaussianChannel",
    "ControlledLossChannel",
    "ControlledPhase",
    "ControlledRotation",
    "ControlledSqueezing",
    "Discard",
    "DisplacedSqueezedState",
    "Displacement",
    "EchoedConditionalDisplacement",
    "FockStateProjector",
    "GaussianChannel",
    "GaussianState",
    "GaussianUnitary",
    "HybridDevice",
    "HybridState",
    "InterferometerUnitary",
    "LossChannel",
    "NumberOperator",
    "Parity",
    "PolyXP",
    "PostselectionError",
    "PrecisionError",
    "PrecisionWarning",
    "QuadOperator",
    "QuadP",
    "QuadX",
    "QuadraticPhase",
    "Rotation",
    "SqueezedState",
    "Squeezing",
    "TensorN",
    "TermLimitError",
    "ThermalLossChannel",
    "ThermalState",
    "TwoModeSqueezing",
    "effective_squeezing",
    "postselection_probability",
    "wigner",
]
