"""Figures quoted from elsewhere, for comparison. No script here measures them.

The paper is Zeng et al., "UFO: Unlocking Ultra-Efficient Quantized Private Inference with Protocol
and Algorithm Co-Optimization".
"""

# (side, input channels, output channels) -> activation bits -> MB, with 2-bit weights.
CONVOLUTION_MB = {
    (32, 16, 32): {4: 25.75, 6: 30.88},
    (16, 32, 64): {4: 17.77, 6: 20.33},
    (56, 64, 64): {4: 376.9, 6: 440.6},
    (28, 128, 128): {4: 381.9, 6: 438.9},
}
# SiRNN's residual traffic over the paper's.
RESIDUAL_GAIN = {"resnet18": 2.7, "resnet20": 5.7, "resnet32": 5.8}
# CoPriv's traffic over the paper's, on ResNet-32.
TOTAL_GAIN, ONLINE_GAIN = 8.1, 2.5
# The mean saving per block of ResNet-32.
WINOGRAD_SAVING, FUSION_SAVING = 0.63, 0.30
# The paper's end-to-end results: MB and top-1.
END_TO_END = {"resnet20": (366.0, 92.57), "resnet32": (525.0, 69.26)}
# Cold MB of peers that compute at full fixed-point precision: SPU 0.9.5 (Cheetah protocol), as
# peers.py measures it, and OpenCheetah f71d4d4 without its debug check VERIFY_LAYERWISE.
PEER_MB = {
    "minionn": {"SPU": 49.5},
    "resnet20": {"SPU": 58.1, "OpenCheetah": 40.2},
    "resnet32": {"SPU": 80.8, "OpenCheetah": 61.2},
}
