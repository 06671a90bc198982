"""Prints four seconds of moving, grainy video as YUV4MPEG2, for build.sh to encode."""

import sys

import numpy as np

WIDTH, HEIGHT, RATE = 640, 360, 25

if __name__ == "__main__":
    output = sys.stdout.buffer
    output.write(f"YUV4MPEG2 W{WIDTH} H{HEIGHT} F{RATE}:1 Ip A1:1 C420jpeg\n".encode())
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    grain = np.random.default_rng(0).normal(0, 6, (HEIGHT, WIDTH))
    for frame in range(4 * RATE):
        waves = 128 + 90 * np.sin(x / 40 + frame / 6) * np.cos(y / 25 - frame / 9)
        luma = (waves + np.roll(grain, 3 * frame, axis=1)).clip(0, 255).astype(np.uint8)
        chroma = waves.astype(np.uint8)[::2, ::2]
        output.write(b"FRAME\n" + luma.tobytes() + chroma.tobytes() + chroma[::-1].tobytes())
