"""Any pretrained `UNet2DModel` as one noise predictor. Every quirk of a teacher ends here."""
