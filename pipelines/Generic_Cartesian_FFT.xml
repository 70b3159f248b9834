<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Inverse FFT combined with coil maps, to 16-bit images. Missing lines stay zero.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>AsymmetricEchoAdjustROGadget</classname></gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget><classname>AcquisitionAccumulateTriggerGadget</classname></gadget>
    <gadget>
      <classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="contrast"/>
      <property name="S_dimension" value="average"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget>
      <classname>GenericReconCartesianReferencePrepGadget</classname>
      <property name="average_all_ref_S" value="true"/>
    </gadget>
    <gadget>
      <name>CoilCompression</name>
      <classname>GenericReconEigenChannelGadget</classname>
      <property name="average_all_ref_S" value="true"/>
      <property name="upstream_coil_compression_thres" value="0.002"/>
    </gadget>
    <gadget><name>Recon</name><classname>GenericReconCartesianFFTGadget</classname></gadget>
    <gadget><classname>GenericReconPartialFourierHandlingFilterGadget</classname></gadget>
    <gadget><name>KSpaceFilter</name><classname>GenericReconKSpaceFilteringGadget</classname></gadget>
    <gadget><classname>GenericReconFieldOfViewAdjustmentGadget</classname></gadget>
    <gadget>
      <name>Scaling</name>
      <classname>GenericReconImageArrayScalingGadget</classname>
      <property name="scalingFactor" value="1"/>
    </gadget>
    <gadget><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><classname>ComplexToFloatGadget</classname></gadget>
    <gadget>
      <classname>FloatToUShortGadget</classname>
      <property name="max_intensity" value="32767"/>
      <property name="intensity_offset" value="0"/>
    </gadget>
    <gadget><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
