version: "1.0.0"
description: The net neural network, behind a plain C header
