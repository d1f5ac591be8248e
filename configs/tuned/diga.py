_base_ = "_base_/blended.py"
method = dict(name="diga", vote_share=0.4)
