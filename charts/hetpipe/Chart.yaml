apiVersion: v2
name: hetpipe
description: An operator that trains one PyTorch model on a mixed bag of GPUs
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.30.0-0"
keywords: [pytorch, gpu, training, operator]
