# Fine-tunes a chat model with LoRA in a pipeline of three stages. It needs the `huggingface` extra, and
# downloads 270 MB. `peft.PeftModel.from_pretrained` opens the output folder.
# The settings suit two CPU cores. On GPUs, remove `dtype`, `devices` and `plan`, and raise `context` and `batchSize`.
apiVersion: hetpipe.io/v1alpha1
kind: HetPipeJob
metadata:
  name: finetune-lora
spec:
  task: hetpipe.examples.finetune_lora:task
  args:
    model: HuggingFaceTB/SmolLM2-135M-Instruct  # any causal language model, by name or folder
    # text: my-notes.txt                        # by default, Python's language reference
    context: 64
    lr: 0.001
    dtype: float32                              # most CPUs are slow at this model's own bfloat16
    eval_samples: 16
  # frozenPrecision: nf4                        # QLoRA; it needs the `quantize` extra
  batchSize: 2
  minibatches: 30
  evaluation:
    everyMinibatches: 10
  output:
    claimName: results                          # on a cluster; `hetpipe run` writes to --out
    weights: trainable
  devices:
    kind: cpu
  plan:
    workers: 1
    stagesPerWorker: 3
