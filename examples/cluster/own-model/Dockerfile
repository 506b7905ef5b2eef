FROM registry.example/team/hetpipe-runtime:0.1.0
COPY my_task.py table.csv /app/
