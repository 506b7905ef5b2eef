# Fine-tunes distilgpt2 in a pipeline of two stages. It needs `pip install transformers`, and downloads 350 MB.
# `from_pretrained` opens the output folder. For your own text, add `text: PATH` to args.
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: finetune-gpt2
spec:
  task: hetpipe.examples.finetune_gpt2:task
  args:
    model: distilbert/distilgpt2
  batchSize: 2
  minibatches: 40
  devices:
    kind: cpu
  plan:
    workers: 1
    stagesPerWorker: 2
