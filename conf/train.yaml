defaults:
  - shared
  - _self_
  - experiment: null
  - optional pairing: ${experiment}_${model}
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

report: true # draw the figures and write report.html
stream: null # simulated batches in place of `data`, for pretraining

hydra:
  help:
    template: |
      usage: rulnet train [KEY=VALUE ...]

      Fit one model. The run folder gets model.ckpt, metrics.json, report.html and TensorBoard logs.

        data=NAME                demo (default), files, nasa, calce, severson, hust, tju, snl_nmc,
                                 isu_ilcc, rwth, sdu, stanford_dynamic, stroebl, tsinghua,
                                 naumann_storage, denso
        data.path=PATH           your files, with data=files
        data.query=SQL           a SELECT, where data.path is an SQLite file or postgresql://...
        data.threshold=X         end of life: 1.4, 80% (of data.rated_ah) or 80%initial
        data.life_column=NAME    recorded lives, in place of a threshold, for model=lstm
        data.signals=[A,B]       columns measured at each reading, such as resistance_ohm
        data.covariates=[A,B]    columns fixed for each cell, here or in data.cell_table=PATH
        data.voltage_curves=PATH discharge curves; a time series needs none, and false uses none
        data.test_cells=[A,B]    cells to keep out, and score the model on
        data.split_column=NAME   train on the cells marked train, and score the others
        model=NAME               fleetnet (default), wpme, relaxation, multiphase, particle, arnn,
                                 lstm, rnn, rnf, gpr, rvm, polynomial; or your own, as module.Class
        start_from=PATH          go on from the model in this checkpoint, such as a pretrained one
        optimizer=NAME           auto (default), adam, muon, lbfgs, rlm, closed_form, em
        trainer=NAME             cpu (default), gpu, ddp; or Lightning's trainer.accelerator, trainer.devices,
                                 trainer.num_nodes, trainer.precision and trainer.profiler
        callbacks=NAME           default, early_stopping, none
        logger=NAME              tensorboard (default), csv, none
        hydra.run.dir=FOLDER     default: runs/train/TIME
        resume=true              go on with an interrupted run of the same command
        --cfg job                list every setting

      examples:
        rulnet train data=files data.path=aged.csv data.threshold=1.4 hydra.run.dir=run
        rulnet train model=arnn data=nasa data.test_cells=[B0006]
