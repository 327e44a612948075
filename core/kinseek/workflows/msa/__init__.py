"""Make the multiple alignments that structure predictors take. Start reading at `workflow.msa`."""
