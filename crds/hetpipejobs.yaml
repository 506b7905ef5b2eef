# Written by `make generate` from core/hetpipe_core/api/job.py and status.py.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: hetpipejobs.hetpipe.io
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: hetpipe.io
  scope: Namespaced
  names:
    kind: HetPipeJob
    plural: hetpipejobs
    singular: hetpipejob
    shortNames:
    - hpj
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
      priority: 0
    - name: Workers
      type: integer
      jsonPath: .status.workers
      priority: 0
    - name: GPUs
      type: integer
      jsonPath: .status.gpus
      priority: 0
    - name: Progress
      type: string
      jsonPath: .status.progress
      priority: 0
    - name: Loss
      type: number
      jsonPath: .status.loss
      priority: 0
    - name: Samples/s
      type: number
      jsonPath: .status.samplesPerSecond
      priority: 0
    - name: Eval loss
      type: number
      jsonPath: .status.evalLoss
      priority: 0
    - name: Time left
      type: string
      jsonPath: .status.timeLeft
      priority: 0
    - name: Waiting
      type: string
      jsonPath: .status.waiting
      priority: 0
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    - name: Seconds left
      type: integer
      jsonPath: .status.secondsLeft
      priority: 1
    - name: Restarts
      type: integer
      jsonPath: .status.restarts
      priority: 1
    - name: Message
      type: string
      jsonPath: .status.message
      priority: 1
    schema:
      openAPIV3Schema:
        description: Trains one PyTorch model on a mix of GPUs.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: What to train, and on what.
            required:
            - task
            - batchSize
            type: object
            properties:
              image:
                description: The image with HetPipe's runtime and the task's code. Unset, it is the chart's runtime image.
                  `hetpipe run` ignores it.
                maxLength: 1024
                type: string
                x-kubernetes-validations:
                - message: should be an image name without spaces, such as registry.example/training:1
                  rule: self.matches("^([!-~]+)$")
              task:
                description: The function that returns a `hetpipe.Task`, as `module:function`.
                maxLength: 512
                type: string
                x-kubernetes-validations:
                - message: should be module:function, such as my_package.train:task
                  rule: self.matches("^([A-Za-z_][A-Za-z0-9_]*(\\.[A-Za-z_][A-Za-z0-9_]*)*:[A-Za-z_][A-Za-z0-9_]*(\\.[A-Za-z_][A-Za-z0-9_]*)*)$")
              args:
                description: Keyword arguments for the task's function. Kubernetes stores `1.0` as `1`, so it arrives as a
                  float only if the parameter's annotation or default is one. Leave a key out instead of setting it to null.
                type: object
                x-kubernetes-preserve-unknown-fields: true
                default: {}
              batchSize:
                description: The samples in one minibatch; the mean over workers when batches are sized by speed.
                maximum: 16777216
                minimum: 1
                type: integer
                format: int64
              epochs:
                description: Passes over the data. Give this or `minibatches`; with neither, the job runs one epoch.
                maximum: 1000000
                minimum: 1
                type: integer
                format: int64
              minibatches:
                description: The job's length in minibatches, counted over all workers.
                maximum: 9007199254740992
                minimum: 1
                type: integer
                format: int64
              seed:
                description: Seeds the task's function, the order of the data and every random layer.
                maximum: 4294967295
                minimum: 0
                type: integer
                format: int64
                default: 0
              shuffle:
                description: Whether each epoch takes the samples in a new random order.
                type: boolean
                default: true
              precision:
                description: The autocast type. Trainable weights and servers stay at 32 bits; `fp16` is loss-scaled.
                enum:
                - fp32
                - bf16
                - fp16
                type: string
                default: fp32
              frozenPrecision:
                description: Each stage converts its own frozen weights to this as it loads them. Results keep the original
                  precision.
                enum:
                - nf4
                - int8
                - bf16
                - fp16
                type: string
              compile:
                description: Run `torch.compile` inside each stage.
                type: boolean
              ema:
                description: Keep an average of the trainable weights that decays by this factor with each optimizer step,
                  and write it to `model-ema.safetensors`.
                type: number
                minimum: 0
                exclusiveMinimum: true
                maximum: 1
                exclusiveMaximum: true
              report:
                description: 'Trackers that get each row of `history.jsonl`: `tensorboard`, `mlflow` or `wandb`. They are
                  set up by their usual environment variables.'
                maxItems: 3
                type: array
                items:
                  enum:
                  - tensorboard
                  - mlflow
                  - wandb
                  type: string
              skipMinibatches:
                description: How many minibatches may raise an exception or give NaN, and be skipped, before the job fails.
                  Unset, none.
                maximum: 2147483647
                minimum: 0
                type: integer
                format: int64
              stallSeconds:
                description: A stage that spends this long on one pass or on loading one minibatch counts as lost. Unset,
                  it is 600 s.
                maximum: 2147483647
                minimum: 1
                type: integer
                format: int64
              clipNorm:
                description: The largest gradient norm; 0 turns clipping off. Unset, it is 1 under WSP and off in synchronous
                  mode.
                minimum: 0
                type: number
              loaderProcesses:
                description: Processes that load data for each worker. With 0, a first stage on a card has one, and on a CPU
                  none.
                maximum: 128
                minimum: 0
                type: integer
                format: int64
                default: 0
              devices:
                description: Which devices the job may use.
                type: object
                default: {}
                properties:
                  kind:
                    description: '`gpu` trains on GPUs and never falls back. `cpu` makes each stage a CPU process. `emulated`
                      plans by the GPUs'' labels and requests them, but computes on the CPU and sleeps to match each card''s
                      relative speed.'
                    enum:
                    - gpu
                    - cpu
                    - emulated
                    type: string
                    default: gpu
                  min:
                    description: The job trains only with at least this many devices, and gives none of those to other jobs.
                    maximum: 4096
                    minimum: 1
                    type: integer
                    format: int64
                    default: 1
                  max:
                    description: The most devices that the job takes, at its start or as they come free. Unset, it may take
                      all.
                    maximum: 4096
                    minimum: 1
                    type: integer
                    format: int64
                  products:
                    description: Use only these cards, by product label. `*` matches any text, and case is ignored.
                    maxItems: 64
                    minItems: 1
                    type: array
                    items:
                      maxLength: 253
                      minLength: 1
                      type: string
                  overrides:
                    description: Other images for cards that `spec.image` cannot run. The first match wins.
                    maxItems: 64
                    type: array
                    items:
                      required:
                      - products
                      - image
                      type: object
                      properties:
                        products:
                          description: The cards that get this image, by product label. `*` matches any text, and case is
                            ignored.
                          maxItems: 64
                          minItems: 1
                          type: array
                          items:
                            maxLength: 253
                            minLength: 1
                            type: string
                        image:
                          description: An image with the same task and a torch build that runs these cards.
                          maxLength: 1024
                          type: string
                          x-kubernetes-validations:
                          - message: should be an image name without spaces, such as registry.example/training:1
                            rule: self.matches("^([!-~]+)$")
                  slowdown:
                    description: 'With `kind: emulated`: how many times slower than one CPU core the fastest card runs. Raise
                      it until the machine''s cores are no longer the limit.'
                    maximum: 10000
                    minimum: 1
                    type: number
                  stagesPerCard:
                    description: 'For `hetpipe run` only: this many stages share each card, each with an equal part of its
                      memory.'
                    maximum: 64
                    minimum: 1
                    type: integer
                    format: int64
                x-kubernetes-validations:
                - rule: '!has(self.max) || self.min <= self.max'
                  message: must not exceed max
                  fieldPath: .min
                - rule: '!has(self.stagesPerCard)'
                  message: is only for hetpipe run, since each stage's pod takes a whole card; leave it out
                  fieldPath: .stagesPerCard
              plan:
                description: Each field pins a choice that the planner otherwise makes.
                type: object
                default: {}
                properties:
                  policy:
                    description: How cards are grouped into workers. `auto` searches; the others are the HetPipe paper's policies.
                    enum:
                    - auto
                    - nodePartition
                    - equalDistribution
                    - hybridDistribution
                    type: string
                    default: auto
                  workers:
                    description: The number of workers (pipelines).
                    maximum: 4096
                    minimum: 1
                    type: integer
                    format: int64
                  stagesPerWorker:
                    description: The number of stages, one device each, in every worker.
                    maximum: 256
                    minimum: 1
                    type: integer
                    format: int64
                  inFlight:
                    description: The most minibatches in a worker's pipeline at once (the paper's Nm).
                    maximum: 256
                    minimum: 1
                    type: integer
                    format: int64
                  serverPlacement:
                    description: '`local` puts a shard on the node of the stages that use it. `roundRobin` deals shards over
                      all nodes.'
                    enum:
                    - auto
                    - local
                    - roundRobin
                    type: string
                    default: auto
                  batchBySpeed:
                    description: Give faster workers larger minibatches, keeping the mean at `batchSize`.
                    type: boolean
                  recompute:
                    description: Make every stage but the last recompute its activations in the backward pass, or forbid it.
                    type: boolean
                  microbatches:
                    description: A minibatch passes in this many parts, and still makes one optimizer step. Setting it waives
                      the check that the parts give the whole's loss and gradients.
                    maximum: 4096
                    minimum: 1
                    type: integer
                    format: int64
              sync:
                description: How workers share their updates.
                type: object
                default: {}
                properties:
                  mode:
                    description: '`wsp` is Wave Synchronous Parallel. `synchronous` drains the pipelines and takes one optimizer
                      step per wave, which equals single-process training with that larger batch.'
                    enum:
                    - wsp
                    - synchronous
                    type: string
                    default: wsp
                  waveLength:
                    description: The minibatches that a worker trains on per push, at least `plan.inFlight`.
                    maximum: 4096
                    minimum: 1
                    type: integer
                    format: int64
                  clockDistance:
                    description: How many waves a worker may run ahead of the slowest (the paper's D). Only under `wsp`.
                    maximum: 256
                    minimum: 0
                    type: integer
                    format: int64
                  merge:
                    description: 'Whether servers `average` the workers'' updates, weighted by samples, or `sum` them as the
                      paper does. With `isotropic`, each worker first evens out the singular values of each matrix''s update.
                      Unset, it is `isotropic`, or `average` with a `clockDistance` above 0 or with `weightVersion: uniform`.
                      Only under `wsp`.'
                    enum:
                    - isotropic
                    - average
                    - sum
                    type: string
                  compression:
                    description: Pushes and pulls are rounded to `int4` or `int8`, and each rounding error is sent with the
                      next one. Unset, it is `int4` under `wsp`, and `none` in synchronous mode.
                    enum:
                    - int4
                    - int8
                    - none
                    type: string
                  weightVersion:
                    description: 'The weights that a minibatch uses: each stage''s `newest`, those `predicted` for the time
                      of its backward pass, or one `uniform` version on all stages as in the paper. Unset, they are predicted.
                      Only under `wsp`.'
                    enum:
                    - predicted
                    - newest
                    - uniform
                    type: string
              network:
                description: Links between the job's processes.
                type: object
                default: {}
                properties:
                  backend:
                    description: What carries tensors between the GPU stages of a worker. Servers always use Gloo.
                    enum:
                    - gloo
                    - nccl
                    type: string
                    default: gloo
                  withinNodeGbps:
                    description: The speed that the planner assumes between two devices of a node, in gigabits a second.
                    maximum: 100000
                    type: number
                    minimum: 0
                    exclusiveMinimum: true
                  betweenNodesGbps:
                    description: The speed of each node's link, in gigabits a second. Unset, the operator measures it.
                    maximum: 100000
                    type: number
                    minimum: 0
                    exclusiveMinimum: true
                  timeoutSeconds:
                    description: A process that stays silent for this long counts as lost.
                    maximum: 86400
                    minimum: 2
                    type: integer
                    format: int64
                    default: 120
              output:
                description: Where results go on a cluster. Without it the trained model is lost. `hetpipe run` uses `--out`
                  instead.
                type: object
                properties:
                  claimName:
                    description: The PersistentVolumeClaim that gets checkpoints and results. ReadWriteOnce is enough. Give
                      this or `url`.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: should be lower-case letters, digits, '-' and '.', and start and end with no sign
                      rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                  path:
                    description: The job's folder on the claim. Unset, it is the job's name.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: should be a path inside the claim, with no leading / and no ..
                      rule: self.matches("^((\\.|[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.\\.[^/\\x00-\\x1f]+)(/+(\\.|[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.\\.[^/\\x00-\\x1f]+))*/*)$")
                  url:
                    description: The job's folder in object storage, such as `s3://bucket/demo`, in place of a claim. Credentials
                      come from the environment of server 0.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: should be a URL such as s3://bucket/folder, with no password in it
                      rule: self.matches("^([a-z][a-z0-9]*://([^/:\\x00-\\x20]+(:[0-9]+)?(/[^:\\x00-\\x1f]*)?|/[^:\\x00-\\x1f]+))$")
                  weights:
                    description: Whether `model.safetensors` holds `all` of the model's weights, or only the `trainable` ones.
                      Unset, all.
                    enum:
                    - all
                    - trainable
                    type: string
                x-kubernetes-validations:
                - rule: has(self.claimName) || has(self.url)
                  message: give claimName or url
                  fieldPath: .claimName
                - rule: '!(has(self.claimName) && has(self.url))'
                  message: give claimName or url, not both
                - rule: '!has(self.path) || has(self.claimName)'
                  message: is a folder on a claim, so it needs claimName; a url names its folder itself
                  fieldPath: .path
              checkpoint:
                description: When the job saves its state, and where it starts from.
                type: object
                default: {}
                properties:
                  everySeconds:
                    description: Training time between checkpoints. Unset, it is 300 s, or ten times what a checkpoint takes
                      if that is more.
                    maximum: 31536000
                    minimum: 1
                    type: integer
                    format: int64
                  everyMinibatches:
                    description: Also checkpoint after about this many minibatches of all workers.
                    maximum: 9007199254740992
                    minimum: 1
                    type: integer
                    format: int64
                  keepBest:
                    description: Also keep the checkpoint of the best evaluation, by `evalLoss` or by a metric's name. The
                      lowest value is best, or with `max:` before the name the highest, as in `max:accuracy`.
                    maxLength: 256
                    minLength: 1
                    type: string
                  keep:
                    description: How many of the newest checkpoints stay.
                    maximum: 1000
                    minimum: 1
                    type: integer
                    format: int64
                    default: 2
                  resumeFrom:
                    description: 'Another job''s output folder, or one checkpoint in it, to continue from: a URL, a path on
                      the claim, or for `hetpipe run` a path on this machine. The job''s own checkpoints come first once its
                      folder''s newest is one.'
                    maxLength: 1024
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - rule: self.matches("^((\\.|[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.\\.[^/\\x00-\\x1f]+)(/+(\\.|[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.[^./\\x00-\\x1f][^/\\x00-\\x1f]*|\\.\\.[^/\\x00-\\x1f]+))*/*)$")
                      message: should be a path inside the claim, with no leading / and no ..
              evaluation:
                description: When the merged weights are evaluated on the task's `eval_data`.
                type: object
                default: {}
                properties:
                  everyMinibatches:
                    description: Evaluate after about this many minibatches of all workers, as well as before and after training.
                    maximum: 9007199254740992
                    minimum: 1
                    type: integer
                    format: int64
                  patience:
                    description: End the job after this many evaluations without a new best, by `checkpoint.keepBest` or else
                      by the loss.
                    maximum: 1000000
                    minimum: 1
                    type: integer
                    format: int64
              suspend:
                description: Checkpoint and free the GPUs. Set back to false, the job is planned anew and goes on.
                type: boolean
                default: false
              backoffLimit:
                description: How often the job restarts after a failure of its own. Lost nodes, evictions and preemptions
                  do not count.
                maximum: 1000
                minimum: 0
                type: integer
                format: int64
                default: 3
              activeDeadlineSeconds:
                description: The job fails once it has been active for this long. Suspending it resets the timer.
                maximum: 2147483647
                minimum: 1
                type: integer
                format: int64
              startDeadlineSeconds:
                description: How long an attempt's pods may take to start training, image pulls included, before they are
                  released.
                maximum: 2147483647
                minimum: 1
                type: integer
                format: int64
                default: 900
              ttlSecondsAfterFinished:
                description: The job is deleted this long after it ends. Its volume stays.
                maximum: 2147483647
                minimum: 0
                type: integer
                format: int64
              podTemplate:
                description: A PodTemplateSpec merged into every pod. The main container is named `hetpipe`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              serverPodTemplate:
                description: A PodTemplateSpec merged over `podTemplate` for servers.
                type: object
                x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-validations:
            - rule: '!(has(self.epochs) && has(self.minibatches))'
              message: give epochs or minibatches, not both
              fieldPath: .minibatches
            - rule: '!has(self.sync.waveLength) || !has(self.plan.inFlight) || self.sync.waveLength >= self.plan.inFlight'
              message: must be at least plan.inFlight
              fieldPath: .sync.waveLength
            - rule: '!has(self.checkpoint.resumeFrom) || self.checkpoint.resumeFrom.contains(''://'') || (has(self.output)
                && has(self.output.claimName))'
              message: is no URL, so spec.output must be set to the claim that has this path
              fieldPath: .checkpoint.resumeFrom
            - rule: 'self.suspend || oldSelf.suspend || (has(self.image) ? has(oldSelf.image) && self.image == oldSelf.image
                : !has(oldSelf.image))'
              message: can change only while spec.suspend is true. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .image
              reason: FieldValueForbidden
            - rule: '(has(self.task) ? has(oldSelf.task) && self.task == oldSelf.task : !has(oldSelf.task))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .task
              reason: FieldValueForbidden
            - rule: '(has(self.args) ? has(oldSelf.args) && self.args == oldSelf.args : !has(oldSelf.args))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .args
              reason: FieldValueForbidden
            - rule: '(has(self.batchSize) ? has(oldSelf.batchSize) && self.batchSize == oldSelf.batchSize : !has(oldSelf.batchSize))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .batchSize
              reason: FieldValueForbidden
            - rule: '(has(self.seed) ? has(oldSelf.seed) && self.seed == oldSelf.seed : !has(oldSelf.seed))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .seed
              reason: FieldValueForbidden
            - rule: '(has(self.shuffle) ? has(oldSelf.shuffle) && self.shuffle == oldSelf.shuffle : !has(oldSelf.shuffle))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .shuffle
              reason: FieldValueForbidden
            - rule: '(has(self.precision) ? has(oldSelf.precision) && self.precision == oldSelf.precision : !has(oldSelf.precision))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .precision
              reason: FieldValueForbidden
            - rule: '(has(self.frozenPrecision) ? has(oldSelf.frozenPrecision) && self.frozenPrecision == oldSelf.frozenPrecision
                : !has(oldSelf.frozenPrecision))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .frozenPrecision
              reason: FieldValueForbidden
            - rule: '(has(self.compile) ? has(oldSelf.compile) && self.compile == oldSelf.compile : !has(oldSelf.compile))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .compile
              reason: FieldValueForbidden
            - rule: '(has(self.ema) ? has(oldSelf.ema) && self.ema == oldSelf.ema : !has(oldSelf.ema))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .ema
              reason: FieldValueForbidden
            - rule: '(has(self.report) ? has(oldSelf.report) && self.report == oldSelf.report : !has(oldSelf.report))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .report
              reason: FieldValueForbidden
            - rule: '(has(self.skipMinibatches) ? has(oldSelf.skipMinibatches) && self.skipMinibatches == oldSelf.skipMinibatches
                : !has(oldSelf.skipMinibatches))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .skipMinibatches
              reason: FieldValueForbidden
            - rule: '(has(self.stallSeconds) ? has(oldSelf.stallSeconds) && self.stallSeconds == oldSelf.stallSeconds : !has(oldSelf.stallSeconds))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .stallSeconds
              reason: FieldValueForbidden
            - rule: '(has(self.clipNorm) ? has(oldSelf.clipNorm) && self.clipNorm == oldSelf.clipNorm : !has(oldSelf.clipNorm))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .clipNorm
              reason: FieldValueForbidden
            - rule: '(has(self.loaderProcesses) ? has(oldSelf.loaderProcesses) && self.loaderProcesses == oldSelf.loaderProcesses
                : !has(oldSelf.loaderProcesses))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .loaderProcesses
              reason: FieldValueForbidden
            - rule: 'self.suspend || oldSelf.suspend || (has(self.devices) ? has(oldSelf.devices) && self.devices == oldSelf.devices
                : !has(oldSelf.devices))'
              message: can change only while spec.suspend is true. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .devices
              reason: FieldValueForbidden
            - rule: 'self.suspend || oldSelf.suspend || (has(self.plan) ? has(oldSelf.plan) && self.plan == oldSelf.plan :
                !has(oldSelf.plan))'
              message: can change only while spec.suspend is true. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .plan
              reason: FieldValueForbidden
            - rule: '(has(self.sync) ? has(oldSelf.sync) && self.sync == oldSelf.sync : !has(oldSelf.sync))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .sync
              reason: FieldValueForbidden
            - rule: '(has(self.network) ? has(oldSelf.network) && self.network == oldSelf.network : !has(oldSelf.network))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .network
              reason: FieldValueForbidden
            - rule: '(has(self.output) ? has(oldSelf.output) && self.output == oldSelf.output : !has(oldSelf.output))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .output
              reason: FieldValueForbidden
            - rule: '(has(self.checkpoint.keepBest) ? has(oldSelf.checkpoint.keepBest) && self.checkpoint.keepBest == oldSelf.checkpoint.keepBest
                : !has(oldSelf.checkpoint.keepBest)) && (has(self.checkpoint.keep) ? has(oldSelf.checkpoint.keep) && self.checkpoint.keep
                == oldSelf.checkpoint.keep : !has(oldSelf.checkpoint.keep)) && (has(self.checkpoint.resumeFrom) ? has(oldSelf.checkpoint.resumeFrom)
                && self.checkpoint.resumeFrom == oldSelf.checkpoint.resumeFrom : !has(oldSelf.checkpoint.resumeFrom))'
              message: cannot change, apart from its timing. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .checkpoint
              reason: FieldValueForbidden
            - rule: '(has(self.evaluation) ? has(oldSelf.evaluation) && self.evaluation == oldSelf.evaluation : !has(oldSelf.evaluation))'
              message: cannot change. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .evaluation
              reason: FieldValueForbidden
            - rule: 'self.suspend || oldSelf.suspend || (has(self.podTemplate) ? has(oldSelf.podTemplate) && self.podTemplate
                == oldSelf.podTemplate : !has(oldSelf.podTemplate))'
              message: can change only while spec.suspend is true. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .podTemplate
              reason: FieldValueForbidden
            - rule: 'self.suspend || oldSelf.suspend || (has(self.serverPodTemplate) ? has(oldSelf.serverPodTemplate) && self.serverPodTemplate
                == oldSelf.serverPodTemplate : !has(oldSelf.serverPodTemplate))'
              message: can change only while spec.suspend is true. A new job can go on from this one's output with checkpoint.resumeFrom
              fieldPath: .serverPodTemplate
              reason: FieldValueForbidden
          status:
            description: What the operator knows about the job. Nobody else writes it.
            type: object
            properties:
              phase:
                description: Where the job is in its life.
                enum:
                - Pending
                - Profiling
                - Starting
                - Running
                - Restarting
                - Suspended
                - Succeeded
                - Failed
                type: string
              message:
                description: What the job is doing or waiting for, or why it ended.
                type: string
              waiting:
                description: 'What the job waits for in brief: the reason, its place in the queue and who holds the cards.'
                type: string
              queue:
                description: Where the job stands while it waits for cards.
                required:
                - priority
                type: object
                properties:
                  priority:
                    description: That of the job's pods. Higher goes first.
                    type: integer
                    format: int64
                  place:
                    description: 'Among the waiting jobs that can use any of the same cards: `1` is next. Beyond 10 it is
                      rounded, as in `20+`.'
                    type: string
                  heldBy:
                    description: 'For the first ten: who holds the cards that the job can use. Only jobs of its own namespace
                      are named.'
                    type: string
              workload:
                description: The name of the job's Kueue Workload.
                type: string
              observedGeneration:
                description: The generation of the job that this status describes.
                type: integer
                format: int64
              conditions:
                description: Standard conditions, one of each type at most.
                type: array
                items:
                  required:
                  - type
                  - status
                  - reason
                  - lastTransitionTime
                  type: object
                  properties:
                    type:
                      description: What the condition is about.
                      enum:
                      - Waiting
                      - Running
                      - Suspended
                      - Succeeded
                      - Failed
                      - OutputKept
                      - EditsIgnored
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: Why, as one word for programs.
                      type: string
                    message:
                      description: Why, for people.
                      type: string
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    observedGeneration:
                      description: The generation of the job that it was set for.
                      type: integer
                      format: int64
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              workers:
                description: The number of workers that train, or are planned to. Unset while the job is suspended or pending.
                type: integer
                format: int64
              gpus:
                description: The number of GPUs that those workers have. Unset while the job is suspended or pending.
                type: integer
                format: int64
              progress:
                description: The share of the job's samples that are trained, such as `42%`.
                type: string
              minibatches:
                description: Trained so far, by all workers.
                type: integer
                format: int64
              samples:
                description: Trained so far, by all workers.
                type: integer
                format: int64
              loss:
                description: The recent training loss.
                type: number
              evalLoss:
                description: The loss at the newest evaluation.
                type: number
              metrics:
                description: The task's metrics at the newest evaluation, up to 32.
                type: object
                additionalProperties:
                  type: number
              samplesPerSecond:
                description: The measured speed.
                type: number
              secondsLeft:
                description: The training time that remains at this speed.
                type: integer
                format: int64
              timeLeft:
                description: The same as a duration, such as `2h5m`.
                type: string
              progressTime:
                description: When these figures were read.
                format: date-time
                type: string
              startTime:
                description: When the job was first seen or last resumed. `activeDeadlineSeconds` counts from here.
                format: date-time
                type: string
              completionTime:
                description: When the job succeeded or failed.
                format: date-time
                type: string
              image:
                description: '`spec.image`, or the operator''s default when the job was first seen.'
                type: string
              plan:
                description: The newest plan in brief.
                required:
                - workers
                - mode
                - inFlight
                - waveLength
                - samplesPerWave
                - samplesPerSecond
                - configMap
                type: object
                properties:
                  workers:
                    description: 'A line for each worker, up to 16: its batch size, each stage''s layers, node and card, and
                      what is amiss.'
                    type: array
                    items:
                      type: string
                  mode:
                    description: How workers share their updates.
                    enum:
                    - wsp
                    - synchronous
                    type: string
                  inFlight:
                    description: The most minibatches in a worker's pipeline at once.
                    type: integer
                    format: int64
                  waveLength:
                    description: The minibatches that a worker trains on per push.
                    type: integer
                    format: int64
                  samplesPerWave:
                    description: Of all workers together. In synchronous mode it is the batch of one optimizer step, and later
                      plans keep it.
                    type: integer
                    format: int64
                  samplesPerSecond:
                    description: The predicted speed.
                    type: number
                  configMap:
                    description: The ConfigMap that holds the whole plan.
                    type: string
                  division:
                    description: 'How the model is divided into layers: into `blocks` or `operators`. Unset, into operators.'
                    type: string
                  merge:
                    description: How the servers merge the workers' updates. Later plans keep it. Unset, it is as in release
                      1.
                    enum:
                    - isotropic
                    - average
                    - sum
                    type: string
                  compression:
                    description: How those updates are rounded on their way. Later plans keep it. Unset, they are not.
                    enum:
                    - int4
                    - int8
                    - none
                    type: string
              attempt:
                description: The newest set of pods.
                required:
                - number
                - step
                - state
                - since
                - digest
                type: object
                properties:
                  number:
                    description: Counts from 1, and is part of the name of each pod.
                    type: integer
                    format: int64
                  step:
                    description: What its pods do.
                    enum:
                    - Profiling
                    - Training
                    type: string
                  state:
                    description: '`Planned` until all its pods are created, and `Stopping` until they have let go of their
                      nodes.'
                    enum:
                    - Planned
                    - Launched
                    - Stopping
                    - Over
                    type: string
                  since:
                    description: When it entered that state.
                    format: date-time
                    type: string
                  digest:
                    description: The SHA-256 of what its pods are told, which lies in a ConfigMap.
                    type: string
                  holdings:
                    description: What is set aside for it. No other job is planned onto this.
                    type: array
                    items:
                      required: &id001
                      - node
                      - requests
                      type: object
                      properties:
                        node:
                          description: The node's name.
                          type: string
                        requests:
                          description: 'What the attempt''s pods request there: `cpu` in thousandths, `memory` in bytes, devices
                            and `pods`.'
                          type: object
                          additionalProperties:
                            type: integer
                            format: int64
                        output:
                          description: True for the node that mounts the output volume.
                          type: boolean
                  cachedProfiles:
                    description: The profiles behind its plan that are older than the job. They are measured again if they
                      prove stale.
                    type: array
                    items:
                      required:
                      - name
                      - image
                      - imageId
                      type: object
                      properties:
                        name:
                          description: Its name in the operator's cache.
                          type: string
                        image:
                          description: The image that measured it.
                          type: string
                        imageId:
                          description: What that name stood for at the time.
                          type: string
                  graceSeconds:
                    description: 'While it stops: how long its pods get to exit, if less than their own grace period.'
                    type: integer
                    format: int64
                  specDigest:
                    description: A hash of the fields that may change while the job is suspended, as they were when it was
                      planned.
                    type: string
                  workloadUid:
                    description: The Kueue Workload under whose admission it runs.
                    type: string
                  roster:
                    description: Its changing members. Unset, it has a fixed size.
                    type: object
                    properties:
                      revision:
                        description: Rises each time that the operator changes the members.
                        type: integer
                        format: int64
                      seen:
                        description: How many of the departures that server 0 has reported this revision takes into account.
                        type: integer
                        format: int64
                      lost:
                        description: The processes whose end this revision reports to server 0.
                        type: array
                        items:
                          type: string
                      stored:
                        description: The earlier revisions whose ConfigMaps are kept, since pods mount them.
                        type: array
                        items:
                          type: integer
                          format: int64
                      unlaunched:
                        description: The processes whose pods are still to be created.
                        type: array
                        items:
                          type: string
                      joining:
                        description: The processes that have been added and do not train yet.
                        type: array
                        items:
                          type: string
                      leaving:
                        description: The processes that have been taken off and still have a pod.
                        type: array
                        items:
                          required:
                          - process
                          - since
                          - holding
                          type: object
                          properties:
                            process:
                              description: Its name, such as `stage-2-0`.
                              type: string
                            since:
                              description: When it was taken off the roster.
                              format: date-time
                              type: string
                            holding:
                              description: What stays set aside until its pod is gone.
                              required: *id001
                              type: object
                              properties:
                                node:
                                  description: The node's name.
                                  type: string
                                requests:
                                  description: 'What the attempt''s pods request there: `cpu` in thousandths, `memory` in
                                    bytes, devices and `pods`.'
                                  type: object
                                  additionalProperties:
                                    type: integer
                                    format: int64
                                output:
                                  description: True for the node that mounts the output volume.
                                  type: boolean
                            retired:
                              description: It may still be ending its wave, so its pod gets the whole grace period.
                              type: boolean
                      probing:
                        description: The profile pods that measure a new kind of card while the job trains.
                        required:
                        - digest
                        - since
                        type: object
                        properties:
                          digest:
                            description: The SHA-256 of what the profile pods are told.
                            type: string
                          since:
                            description: When they were planned.
                            format: date-time
                            type: string
                      slow:
                        description: The stages that an event has named as slow.
                        type: array
                        items:
                          type: string
                      logs:
                        description: The ConfigMaps with the logs of the last members that failed.
                        type: array
                        items:
                          type: string
                      priority:
                        description: That of the job's pods.
                        type: integer
                        format: int64
                      firstDevices:
                        description: The number of devices that the attempt began with.
                        type: integer
                        format: int64
                      code:
                        description: A hash of the task and of the ConfigMaps that its pods mount. No worker joins once that
                          differs.
                        type: string
                      policy:
                        description: What the policy remembers, such as the cards that have failed.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
              nextCards:
                description: The cards that are kept for the job while it restarts to change its plan.
                type: array
                items:
                  required: *id001
                  type: object
                  properties:
                    node:
                      description: The node's name.
                      type: string
                    requests:
                      description: 'What the attempt''s pods request there: `cpu` in thousandths, `memory` in bytes, devices
                        and `pods`.'
                      type: object
                      additionalProperties:
                        type: integer
                        format: int64
                    output:
                      description: True for the node that mounts the output volume.
                      type: boolean
              loan:
                description: The cards that the job last gave to a waiting one. It takes them back if that job cannot start
                  on them.
                required:
                - borrower
                - devices
                type: object
                properties:
                  borrower:
                    description: A hash of the waiting job's namespace and name, since it may be of another namespace.
                    type: string
                  devices:
                    description: How many cards it was given.
                    type: integer
                    format: int64
              restarts:
                description: How many attempts were interrupted, for any cause.
                type: integer
                format: int64
              failures:
                description: How many of those count against `backoffLimit`.
                type: integer
                format: int64
              setbacks:
                description: How many attempts in a row ended before they trained. Each doubles the pause before the next.
                type: integer
                format: int64
              outOfMemory:
                description: How often a card ran out of memory. Each time, later plans leave more of it unused.
                type: integer
                format: int64
              outOfRam:
                description: How often a pod ran out of RAM. Each time, later pods request half as much again.
                type: integer
                format: int64
              samplesPerStep:
                description: In synchronous mode, the batch of one optimizer step in the checkpoint that the job resumes from.
                type: integer
                format: int64
              lastInterruption:
                description: Why an attempt last ended early.
                required:
                - reason
                - message
                - time
                - attempt
                type: object
                properties:
                  reason:
                    description: The cause as one word, such as UserCode, OutOfMemory, NodeLost or Evicted.
                    type: string
                  message:
                    description: The cause, for people.
                    type: string
                  time:
                    description: When the operator saw it.
                    format: date-time
                    type: string
                  attempt:
                    description: The attempt that it ended.
                    type: integer
                    format: int64
                  counted:
                    description: Whether it counts against `backoffLimit`. Unset while a silent process may yet prove to be
                      on a lost node.
                    type: boolean
                  pod:
                    description: The pod where it arose.
                    type: string
                  node:
                    description: That pod's node.
                    type: string
                  traceback:
                    description: The end of the Python traceback.
                    type: string
                  log:
                    description: A command that prints the pod's log.
                    type: string
              leftOut:
                description: Cards that the job found it cannot use. Suspending the job clears the list.
                type: array
                items:
                  required:
                  - message
                  type: object
                  properties:
                    node:
                      description: The node whose cards are left out. Unset, it is every card of the product.
                      type: string
                    product:
                      description: The card's product label.
                      type: string
                    message:
                      description: Why the job cannot use it.
                      type: string
              snapshot:
                description: The values in force for the free-form fields, whose edits the API server cannot refuse.
                type: object
                properties:
                  args:
                    description: '`spec.args` as first seen.'
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  podTemplate:
                    description: '`spec.podTemplate` as first seen, or as last edited while suspended.'
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  serverPodTemplate:
                    description: '`spec.serverPodTemplate` as first seen, or as last edited while suspended.'
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
        x-kubernetes-validations:
        - rule: '!has(oldSelf.status) || !has(oldSelf.status.completionTime) || (has(self.spec.epochs) ? has(oldSelf.spec.epochs)
            && self.spec.epochs == oldSelf.spec.epochs : !has(oldSelf.spec.epochs))'
          message: cannot change once the job has ended. A new job can go on from this one's output with checkpoint.resumeFrom
          fieldPath: .spec.epochs
          reason: FieldValueForbidden
        - rule: '!has(oldSelf.status) || !has(oldSelf.status.completionTime) || (has(self.spec.minibatches) ? has(oldSelf.spec.minibatches)
            && self.spec.minibatches == oldSelf.spec.minibatches : !has(oldSelf.spec.minibatches))'
          message: cannot change once the job has ended. A new job can go on from this one's output with checkpoint.resumeFrom
          fieldPath: .spec.minibatches
          reason: FieldValueForbidden
        - rule: '!has(oldSelf.status) || !has(oldSelf.status.completionTime) || (has(self.spec.backoffLimit) ? has(oldSelf.spec.backoffLimit)
            && self.spec.backoffLimit == oldSelf.spec.backoffLimit : !has(oldSelf.spec.backoffLimit))'
          message: cannot change once the job has ended. A new job can go on from this one's output with checkpoint.resumeFrom
          fieldPath: .spec.backoffLimit
          reason: FieldValueForbidden
        - rule: '!has(oldSelf.status) || !has(oldSelf.status.completionTime) || (has(self.spec.checkpoint.everySeconds) ?
            has(oldSelf.spec.checkpoint.everySeconds) && self.spec.checkpoint.everySeconds == oldSelf.spec.checkpoint.everySeconds
            : !has(oldSelf.spec.checkpoint.everySeconds))'
          message: cannot change once the job has ended. A new job can go on from this one's output with checkpoint.resumeFrom
          fieldPath: .spec.checkpoint.everySeconds
          reason: FieldValueForbidden
        - rule: '!has(oldSelf.status) || !has(oldSelf.status.completionTime) || (has(self.spec.checkpoint.everyMinibatches)
            ? has(oldSelf.spec.checkpoint.everyMinibatches) && self.spec.checkpoint.everyMinibatches == oldSelf.spec.checkpoint.everyMinibatches
            : !has(oldSelf.spec.checkpoint.everyMinibatches))'
          message: cannot change once the job has ended. A new job can go on from this one's output with checkpoint.resumeFrom
          fieldPath: .spec.checkpoint.everyMinibatches
          reason: FieldValueForbidden
