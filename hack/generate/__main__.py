from pathlib import Path

from hack.generate.files import generated_files

for name, text in generated_files().items():
    path = Path(__file__).resolve().parents[2] / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
