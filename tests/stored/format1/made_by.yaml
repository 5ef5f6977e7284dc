# How release 6552f1c made the folders in project/, from generated inputs and labels.
# Each command ran there with out=FOLDER. Their report.html pages are left out, for their size.
commands:
  trained: train data.path=cube labels.path=points.csv legend.path=legend.yaml pretrain.epochs=1 trainer.learning_rate=0.02
    model.hidden=[8,4] trainer.max_epochs=2 hmm.iterations=3
  mapped: predict checkpoint=trained/model data.path=cube sieve.min_pixels=4
  killed_predict: predict checkpoint=trained/model data.path=cube sieve.min_pixels=4
  killed_train_table: train data.path=series.csv legend.path=legend.yaml pretrain.epochs=1 trainer.learning_rate=0.02
    model.hidden=[8,4] trainer.max_epochs=3 species.enabled=false
  killed_train_imagery: train data.path=cube labels.path=points.csv legend.path=legend.yaml pretrain.epochs=1
    trainer.learning_rate=0.02 model=tempcnn model.hidden=[4,8] trainer.max_epochs=1 trainer.refit_epochs=2
    trainer.batch_size=16 crf.enabled=true crf.epochs=1 hmm.fit=false species.enabled=false
  seasonal_model: train --config-dir conf model=seasonal data.path=series.csv legend.path=legend.yaml
    pretrain.epochs=1 trainer.learning_rate=0.02 trainer.max_epochs=2 species.enabled=false
  field: query checkpoint=trained/model data.path=cube batch=4 min_distance_m=150 round_epochs=1
  design: sample maps.path=mapped size=30 allocation=equal
  assessed: assess samples.path=design/samples.csv zones.path=zones.geojson
  smoothed: smooth maps.path=yearly.tif hmm.path=mapped/hmm.json sieve.enabled=false
  monitored: forest data.path=cube labels.path=points.csv plantations.path=mapped

# The stage in which SIGKILL ended a run, and the epochs that this stage has in all.
killed_in:
  killed_train_table: [ensemble, 3]
  killed_train_imagery: [refit/ensemble, 2]

# The digest in .resume-*/inputs depends on these.
libraries:
  pandas: 3.1.2
  pyarrow: 26.0.1
