# To repeat the run:    gold-seg finetune recipe.py --work-dir NEW_FOLDER
# To add other drives:  gold-seg finetune recipe.py --input DRIVES --work-dir NEW_FOLDER
# Keep the folder `cache` beside this file. It holds the frames and their labels.
format = 1
model = "/tmp/school/model.py:build"
checkpoint = "/tmp/school/model.pth"
imports = {}
data = {"input": "/tmp/school/night/images", "parts": None, "partial_labels": True}
finetune = {
    "clean": ["/tmp/school/clean/images"],
    "clean_labels": [],
    "dark_clean": False,
    "mentor": "/tmp/school/backbone",
    "mentor_weight": 0.75,
    "minutes": 20.0,
    "steps": 100,
    "max_clean_loss": 5.0,
    "cache": "cache",
    "earlier": [],
}
seed = 0
