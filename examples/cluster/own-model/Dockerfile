FROM registry.example/team/hetpipe-runtime:0.2.0
COPY --chown=65532 my_task.py table.csv /app/
