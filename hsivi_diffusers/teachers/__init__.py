"""Any pretrained denoising network as one noise predictor. Every quirk of a teacher ends here."""
